const slider = document.getElementById("budget");
const views = [...document.querySelectorAll(".choice")];
const budgets = views.map((view) => Number(view.dataset.budget));
const dots = [...document.querySelectorAll("[data-choice]")];
let current = views.findIndex((view) => !view.hidden);

function show(index) {
  current = Math.max(0, Math.min(index, views.length - 1));
  views.forEach((view, place) => { view.hidden = place !== current; });
  dots.forEach((dot) => dot.setAttribute("aria-pressed", Number(dot.dataset.choice) === current));
  document.getElementById("chosen").textContent = views[current].dataset.label;
  slider.setAttribute("aria-valuetext", views[current].dataset.label);
}

function choose(index) {
  show(index);
  slider.value = budgets[current];
}

// A budget buys the dearest plan that it covers. The slider itself keeps only some digits.
slider.addEventListener("input", () => {
  const rounding = 1e-9 * (budgets.at(-1) - budgets[0]);
  show(budgets.findLastIndex((budget) => budget <= Number(slider.value) + rounding));
});

function stepByKey(event) {
  const steps = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1, Home: -Infinity, End: Infinity };
  if (!(event.key in steps)) return false;
  event.preventDefault();
  choose(current + steps[event.key]);
  return true;
}

slider.addEventListener("keydown", stepByKey);
for (const dot of dots) {
  dot.closest("svg").setAttribute("role", "group");
  dot.addEventListener("click", () => choose(Number(dot.dataset.choice)));
  dot.addEventListener("keydown", (event) => {
    if (event.key === "Enter" || event.key === " ") {
      event.preventDefault();
      choose(Number(dot.dataset.choice));
    } else if (stepByKey(event)) {
      dots.find((other) => Number(other.dataset.choice) === current).focus();
    }
  });
}
choose(current);

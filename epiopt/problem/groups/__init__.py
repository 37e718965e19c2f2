"""Groups such as ages and districts: entries written once, and expanded to one for each member."""

"""The frontier of cost and burden."""

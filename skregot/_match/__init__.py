"""The methods behind `match`, each of which fits a colour map. `_choice` picks among them."""

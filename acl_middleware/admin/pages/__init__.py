"""Each page reads through a `AdminRequest`, and returns the template to draw."""

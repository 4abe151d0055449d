"""Each page reads through a `Visit`, and returns the template to draw."""

"""A small newsroom: one policy and one body of logic, served by Flask and by Starlette."""

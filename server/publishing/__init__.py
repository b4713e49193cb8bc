"""Joins the library folder and the origins into editions, and gives those to the loop."""

"""One file a verb: it checks the arguments, joins the numerics to the engine, and labels the result."""

"""Reading what users give a study: values, contexts and tables, and the repeats among them."""

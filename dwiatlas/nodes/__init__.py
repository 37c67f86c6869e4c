"""The kind of Nipype node that the graphs are made of, with its cache, and what each will cost."""

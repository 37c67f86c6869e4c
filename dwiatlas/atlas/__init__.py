"""The atlas folder: its file names, writing and publishing it, and opening a stored one.

- Opening: `folder` has the public `Atlas`; `template`, `warped` and `qc` read its parts, and
  `frame` the templates and images that a build is given.
- Writing: `names` builds every name; `derivatives`, `design`, `fixels`, `templateflow`, `standard`,
  `region_table` and `strata` write the files, and `provenance` records the call.
- Publishing: `publish` puts the files in place and lists them in the `manifest`. `ownership` guards
  the user's own files, against the names that are `expected`.
"""

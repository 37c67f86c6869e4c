"""The scans of a study: finding them in a BIDS folder or a table, with their covariates.

Start at `listing.read_cohort`, which returns a list of `Scan`.

- `scan` holds `Scan`, the record of one scan's files, and `scan_id` holds its name, `ScanId`.
- `bids` lists the scans of a BIDS folder. `bids_series` chooses among a session's series, and
  `bids_companions` finds their lesion masks and anatomical images.
- `table` lists the scans of a CSV or TSV table, and `columns` decides what its columns mean.
- `selection` applies ``--participant-label``, ``--select`` and ``--exclude``.
- `covariates` reads and writes ``participants.tsv`` and the sessions tables, and
  `covariate_column` reads one covariate. For both, `covariate_rows` matches rows to scans and
  `covariate_values` reads the cells. `identifying` keeps names and dates out of the outputs.
- `further_maps` finds and reads maps from other tools, such as NODDI's.
"""

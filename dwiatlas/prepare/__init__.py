"""Reading and checking the scans of a cohort, before they are reconstructed and registered.

Before any heavy work, from headers, gradient tables and masks:

- `checks` finds the faults of a whole cohort, and fills in the settings that depend on it.
- `method_choice` picks the method that suits the data.
- `gradient_cache` remembers the gradient tables that those two read.

From the voxels of one scan:

- `inspection` is the entry point for DWI and precomputed SH images, and `scalar` for a T1 or T2.
- `series` reads a DWI series, without its trace images and impossible values.
- `masking` decides which voxels are brain and which have no data; `lesions` reads a lesion mask.
- `contrasts` adds tissue maps, a T1 and a T2.

`labels` checks the segmentations that `measure` takes.
"""

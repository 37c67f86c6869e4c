"""File formats, a module each.

Other tools' conventions end here: inside, all is in RAS+ world axes and millimetres.

- Images: `images` reads and writes them, through the headers of `nifti` and `mif`, which both give
  a `storage.Storage`. `pieces` reads a series that is too large to hold.
- Kinds of image: `harmonics` (SH bases), `tensors`, `labels` and `fixels`.
- Spatial maps: `transforms` (warps, and MRtrix3's affine) and `affines` (ITK's).
- Text: `gradients`, `responses`, `tables` (CSV and TSV) and `lookup` (names of labels), all decoded
  by `text`.
- Streamlines: `tracks`.
- The work folder: `work` (its compact files), `views` and `digests` (hashes of content).
- Any file: `atomic` writes it in one step, `locks` keeps two runs out of a folder, and `annex`
  recognises a file that DataLad has not fetched.
"""

from os import PathLike

Location = str | PathLike[str]

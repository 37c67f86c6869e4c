"""The work of each stage, as a plain function from files to files. Nothing here imports Nipype.

A *stage* is public: `dwiatlas.interfaces` wraps it, a command calls it, and a lab can replace it in
the graph. A *step* is the private work between the stages, and is marked with `step.step`.

- Stages: `mask`, `fit`, `register`, `average` and `apply` (with `chain` and `direction`).
- Steps for one scan: `prepare`, `responses` and `scan_image`.
- Steps of a template's rounds: `rounds`, `placement` and `sessions`; `exchange` hands NIfTI to a
  replaced stage, and takes its result back.
- Steps that write the atlas: `resample`, `template`, `sharpen`, `fixels`, `score` and `report`.
"""

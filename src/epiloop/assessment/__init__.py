"""The main job: reports in, a policy verdict out."""

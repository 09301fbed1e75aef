"""The loss, its settings and planning, and the trainers: all that needs torch and nnU-Net."""

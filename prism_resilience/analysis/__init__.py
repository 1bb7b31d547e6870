"""What a scheduler achieves in its model: its evaluation, simulated runs of it, and the reasons for its choices."""

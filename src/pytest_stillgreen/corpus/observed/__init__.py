"""What a stage's command used, and how that is found out."""

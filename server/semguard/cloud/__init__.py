"""AWS, Azure and GCP credentials."""

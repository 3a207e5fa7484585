"""What `torchhawkes lightning` is made of. Saved configs name the classes in here."""

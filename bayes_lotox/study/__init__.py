"""Study files: a whole analysis from one TOML file."""

"""The lotox command."""

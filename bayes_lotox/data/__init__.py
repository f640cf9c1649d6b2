"""From files, grades and event listings to a Panel."""

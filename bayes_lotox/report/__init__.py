"""Output tables, figures and the HTML report."""

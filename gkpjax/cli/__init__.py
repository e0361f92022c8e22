"""The gkpjax command."""

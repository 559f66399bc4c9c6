"""One module for each type of model: its tables in a case file, and how they become a problem."""

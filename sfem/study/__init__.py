"""From a case file to results: the schema, running analyses, and parameter studies."""

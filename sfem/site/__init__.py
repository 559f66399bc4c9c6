"""Site data: soundings, laboratory values, their readers, and the fit of a random field."""

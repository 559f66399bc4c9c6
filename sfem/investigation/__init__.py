"""Planning a site investigation: what a further sounding would tell about failure."""

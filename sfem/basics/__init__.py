"""What every folder uses: errors, diagnostics, array types, argument checks and file access."""

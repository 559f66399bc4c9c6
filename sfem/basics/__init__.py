"""What every other folder uses: errors, diagnostics, array types, argument checks and safe file access."""

"""What every other part needs: checks, atomic files, ranks, plain text, angles, `History`."""

"""What the page and the command both show: problems, summaries, series and exports."""

"""What a fit returns, in words and as a file."""

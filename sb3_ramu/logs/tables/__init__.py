"""The first stage: any source as a table of headings and cells, which nothing has interpreted yet."""

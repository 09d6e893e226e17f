"""Reports: result rows become a document, which is rendered as Markdown, HTML, CSV and LaTeX."""

"""Questions to a model: forecast, filter, smooth, reliability, remaining life and sampling."""

"""Generated models, on which stopwise is compared with an independent referee. See docs/explanation/conformance.md."""

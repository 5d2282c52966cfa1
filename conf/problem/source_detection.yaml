# A mobile sensor looks for a contaminant's source.
_target_: stopwise.problems.source_detection.SourceDetection
field: closed_form # or surrogate

"""What the synthetic records give away.

`membership` asks who was in the file, `attributes` what their marks are, and `identity` whether a row points
to a person. `type_s_a` has the paper's two risks of each real record. The membership test rests on
`nearness`, and `exposure` gives its result by record.
"""

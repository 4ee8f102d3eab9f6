# Raw decisions only.
smoothers: []

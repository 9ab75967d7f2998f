"""Step 4: take dura, lesions and the T1w/T2w ratio from a FLAIR or a T2w."""

"""Step 4: register a FLAIR or a T2w, and take lesions and the T1w/T2w ratio from them."""

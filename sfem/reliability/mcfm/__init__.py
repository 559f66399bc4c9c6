"""The model correction factor method: an idealised model, corrected until it touches the elaborate one."""

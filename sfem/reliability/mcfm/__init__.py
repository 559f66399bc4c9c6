"""The model correction factor method, which corrects an idealised model by an elaborate one."""

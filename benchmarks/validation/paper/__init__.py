"""The figures and tables of Pask and Sukumar (2017)."""

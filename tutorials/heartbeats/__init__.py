"""The steps of ecg.ipynb, from a WFDB record to the scores of its beats. A demonstration, and no diagnostic tool."""

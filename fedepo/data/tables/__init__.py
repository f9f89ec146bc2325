"""Tables, from the bytes of a file to a model's inputs.

A reader turns a file into cells of text (`cells`). These become numbers or names (`values`),
then features (`features`), and last a matrix (`encoding`).
"""

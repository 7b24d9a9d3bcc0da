"""A design as data: pictures and file writers.

`design.Design` is the public object. `writers` chooses the writer for each format, and `pictures` and `scenes` draw.
"""

"""Schedulers as JSON files. docs/formats.md defines the format.

table     a scheduler in the file's terms, which needs no model
header    its keys and versions, with its `settings` and the `digest` that ties it to its model
schedule  its shared plans, if it has them
writing   table to file
reading   file to table, by way of `stream` and `words`
binding   table and model to a scheduler, by way of `placing`, `sharing` or `real_clock`
"""

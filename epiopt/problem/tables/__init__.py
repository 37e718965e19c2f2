"""The one reader of users' tables: CSV and xlsx, as people save them."""

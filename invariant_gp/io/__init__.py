"""Reading and writing fields, tables, images and solids."""

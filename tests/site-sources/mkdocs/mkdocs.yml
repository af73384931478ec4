site_name: Orchard
theme:
  name: material
  font: false
markdown_extensions:
  - admonition

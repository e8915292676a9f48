apiVersion: 1
providers:
  - {name: Skyledger, type: file, options: {path: /var/lib/grafana/dashboards}}

apiVersion: 1
providers:
  - name: Hookflume
    folder: Hookflume
    type: file
    options:
      path: /etc/grafana/dashboards

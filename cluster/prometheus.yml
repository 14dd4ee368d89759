# Scrapes every node of the head that cluster/local.sh starts. For another head, change the address and the token.
global:
  scrape_interval: 5s
scrape_configs:
  - job_name: ray
    authorization: &token
      type: Bearer # For service discovery, some versions have no default.
      credentials_file: ../.ray/token
    http_sd_configs:
      - url: http://127.0.0.1:8265/api/prometheus/sd
        refresh_interval: 5s
        authorization: *token

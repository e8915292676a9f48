global: {scrape_interval: 15s}
rule_files: [rules.yml]
scrape_configs:
  - job_name: skyledger
    dns_sd_configs: [{names: [worker], type: A, port: 8470}]

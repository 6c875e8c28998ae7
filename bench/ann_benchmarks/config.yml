# An entry of arg_groups holds options of jlann.Index.build. query_args are values of recall=.
float:
  any:
    - &jlann
      name: jlann
      module: ann_benchmarks.algorithms.jlann
      constructor: Jlann
      docker_tag: ann-benchmarks-jlann
      disabled: false
      base_args: ["@metric", "@dimension"]
      run_groups:
        fitted:
          args: {}
          arg_groups: [{buckets: fitted}]
          query_args: [[0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999]]
    - name: jlann-simhash
      module: ann_benchmarks.algorithms.jlann
      constructor: Jlann
      docker_tag: ann-benchmarks-jlann
      disabled: false
      base_args: ["@metric", "@dimension"]
      run_groups:
        simhash:
          args: {}
          arg_groups: [{buckets: simhash}]
          query_args: [[0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99]]
bit:
  any:
    - <<: *jlann

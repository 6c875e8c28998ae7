# Not built on the ann-benchmarks image, whose Python 3.10 is too old for jlann.
FROM python:3.12

WORKDIR /home/app
COPY requirements.txt run_algorithm.py ./

# A git URL, or a path inside this folder. By default, a wheel that has been put here.
ARG JLANN=./jlann-*.whl
COPY ann_benchmarks/algorithms/jlann /opt/plugin
RUN cd /opt/plugin && pip install --no-cache-dir -r /home/app/requirements.txt $JLANN

# Compile the kernels now, or every container would do it again.
RUN jlann warmup

ENTRYPOINT ["python", "-u", "run_algorithm.py"]

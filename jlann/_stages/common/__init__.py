"""What all the stages work with: the metrics, the stored vectors, bitmaps and heaps."""

import { render } from 'preact';
import { App } from './app.js';
import 'uplot/dist/uPlot.min.css';
import './styles/base.css';
import './styles/results.css';
import './styles/plan.css';

render(<App />, document.body);
